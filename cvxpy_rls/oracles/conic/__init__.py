"""From a tape to its conic form, and from that form's multipliers back to the atoms' tangents."""
