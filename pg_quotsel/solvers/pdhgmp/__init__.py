"""Q1 and Qinf repair by PDHGMp, the planner's algorithm."""
