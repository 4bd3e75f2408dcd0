"""Where orders are kept. It is outside Flink's state, so that no restore undoes one."""
