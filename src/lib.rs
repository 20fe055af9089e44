//! Orrery, a complete-machine simulator.
