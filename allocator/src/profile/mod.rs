//! The heap profile: what is known of each call site, and its file. `heap::sampling` feeds it.
//!
//! | File | Job |
//! |---|---|
//! | `store` | The profile's own memory, and hash tables in it |
//! | `sites` | Call sites with their estimates, and the locations and mappings of their frames |
//! | `gzip`, `protobuf` | The two encodings of the file |
//! | `pprof` | Its contents |
//! | `names` | Its name, for each process |

mod gzip;
pub(crate) mod names;
pub(crate) mod pprof;
mod protobuf;
mod sites;
mod store;

pub(crate) use sites::{Amount, Profile, Site};
