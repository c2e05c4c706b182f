"""The model as one flat table, the ways to read it, and the trail that its changes leave."""
