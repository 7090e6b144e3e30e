//! Finds the pins under which the traffic keeps working on more shards.
