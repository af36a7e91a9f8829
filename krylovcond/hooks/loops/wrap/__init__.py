"""Watch a whole Lanczos, Arnoldi or Gram-Schmidt function, whatever it takes and returns.

call.py runs one call. It gives the function stand-ins (stand_ins.py) that log its products (product_log.py). If the
result holds a basis (search/), that is audited. Otherwise the products are followed.
"""
