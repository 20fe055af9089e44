//! Devices. Each implements [`orrery_machine::Device`] and knows nothing of the board.
