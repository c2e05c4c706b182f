"""One file a cone: its projection, its barrier's scaling, and its block of the Newton system."""
