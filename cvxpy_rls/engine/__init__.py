"""The Restarting Level Set method: the ladder, its driver and the settings. It sees a protocol, never an atom."""
