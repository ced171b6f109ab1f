"""What the experiments share: problems, peers, and records of finished work."""
