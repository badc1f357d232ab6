//! The logic, run natively against fakes and a mock clock. One binary, so that it is linked once.

mod admission;
mod bounds;
mod charges;
mod constant_purges;
mod fakes;
mod fleet;
mod formats;
mod guard;
mod guarded_fleet;
mod hyperdrive;
mod layers;
mod limits;
mod lost_calls;
mod openapi;
mod parsers;
mod quotas;
mod reference;
mod released;
mod renew_ahead;
mod reserve;
mod settings;
mod shop_states;
mod simulation;
mod trips;
mod usage;
