"""Each follower records the steps of one cycle, for one way in which a loop uses its products."""
