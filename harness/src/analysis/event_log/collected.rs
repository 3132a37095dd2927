//! Replays the calls on one collected pool and on its allocation points.
//!
//! The replay starts a collection only where the logged program asked for one. The pool starts the
//! others itself, as it did in the log, so other parameters can change when they happen. A replayed
//! object is a *stand-in*: it has the logged size and no references. It stays alive until the log
//! says that it was reclaimed (see `live_objects`).

use std::collections::HashMap;
use std::ptr::NonNull;

use weir_alloc::collect::{Format, Rank, RankSet, Root, SegmentBuffer, Stack, Thread};
use weir_alloc::params::Config;
use weir_alloc::{Arena, Checked, Error, Pool};

use super::arguments::{Arguments, FAILED_ID, LineResult, LoggedBlock};
use super::held_point::HeldPoint;
use super::live_objects::{LiveObjects, StandIn, StandInPool};
use super::{CollectionFigures, Compared, Ending, PoolFigures};

/// The name of the collected class.
pub(super) const CLASS_NAME: &str = "ams";

/// An allocation point of a collected pool, with what the log has said of it.
struct ObjectPoint {
    held: HeldPoint<weir_alloc::classes::Ams<StandIn>>,
    /// The object of the last reserve, until its commit.
    reserved: Option<LoggedBlock>,
    /// Whether the log has given its rank set. Versions of weir that did not log collections left
    /// that out too, and this is how their logs are recognized.
    has_rank_set: bool,
}

/// Everything that borrows the pool, and so must be dropped before it.
#[derive(Default)]
struct Clients {
    points: HashMap<u64, ObjectPoint>,
    /// The log's roots and threads, by their numbers there. Each is an empty table here, since
    /// `objects` is what keeps objects alive.
    roots: HashMap<u64, Root<'static>>,
    objects: LiveObjects,
    /// The registration of the replay's one thread.
    thread: Option<Thread<'static>>,
}

/// A collected pool of the replay.
pub(super) struct CollectedPool {
    /// It is boxed until this is dropped.
    pool: NonNull<StandInPool>,
    clients: Clients,
    /// What the log has said so far.
    logged: CollectionFigures,
}

impl CollectedPool {
    pub fn new(arena: &'static Arena, config: &Config) -> Result<Self, Error> {
        let pool = NonNull::from(Box::leak(Box::new(Pool::new(arena, config)?)));
        let mut this =
            Self { pool, clients: Clients::default(), logged: CollectionFigures::default() };
        this.clients.thread = Some(this.pool().register_thread(Stack::Ignored)?);
        Ok(this)
    }

    /// The pool. What borrows it must be kept in `clients`.
    fn pool(&self) -> &'static StandInPool {
        // SAFETY: the pool lives until `drop`, which first drops the clients.
        unsafe { self.pool.as_ref() }
    }

    pub fn pool_call(&mut self, call: &str, arguments: &mut Arguments) -> LineResult {
        match call {
            "pool_add_root" => {
                let id = arguments.address()?;
                let rank = arguments.rank_set()?.rank().ok_or("a root must have a rank")?;
                self.add_root(id, rank)?;
            }
            "pool_add_thread" => self.add_root(arguments.address()?, Rank::Ambiguous)?,
            "pool_remove_root" => _ = self.clients.roots.remove(&arguments.address()?),
            "pool_reclaimed" => {
                let size = arguments.number()?;
                let address = arguments.address()?;
                self.clients.objects.release(address..address.saturating_add(size));
            }
            "pool_collected" => {
                self.logged.count += 1;
                self.logged.kept_bytes = arguments.number()?;
            }
            "pool_collect" => self.pool().collect(),
            "pool_trim" => self.pool().trim(),
            "pool_trap" => self.pool().trap_buffers(),
            _ => return Err("the call is unknown, or out of place".into()),
        }
        Ok(())
    }

    fn add_root(&mut self, id: u64, rank: Rank) -> LineResult {
        if id != FAILED_ID {
            // SAFETY: the table has no words.
            let root = unsafe { self.pool().add_root(&[], rank) };
            self.clients.roots.insert(id, root.map_err(|error| error.to_string())?);
        }
        Ok(())
    }

    pub fn new_point(&mut self, id: u64) -> LineResult {
        // SAFETY: the one thread is registered. It commits only stand-ins, and never uses them.
        let point = unsafe { self.pool().object_point(SegmentBuffer::new(RankSet::EMPTY)) };
        let held = HeldPoint::new(point.map_err(|error| error.to_string())?);
        self.clients.points.insert(id, ObjectPoint { held, reserved: None, has_rank_set: false });
        Ok(())
    }

    pub fn has_point(&self, id: u64) -> bool {
        self.clients.points.contains_key(&id)
    }

    pub fn point_call(&mut self, call: &str, id: u64, arguments: &mut Arguments) -> LineResult {
        let pool = self.pool();
        let Clients { points, objects, .. } = &mut self.clients;
        let point = points.get_mut(&id).ok_or("the point has no `point_new`")?;
        match call {
            "point_rank" => {
                point.held.point().set_rank_set(arguments.rank_set()?);
                point.has_rank_set = true;
            }
            "reserve" if !point.has_rank_set => {
                return Err("the log is from a weir that did not log collections".into());
            }
            "reserve" => {
                let logged = arguments.block()?;
                point.reserved = Some(logged);
                point.held.reserve(logged.layout);
            }
            "commit" if arguments.number()? == 0 => {
                // The logged commit failed. If it succeeds this time, nothing keeps its object.
                self.logged.failed_commits += 1;
                point.reserved = None;
                commit_stand_in(point);
            }
            "commit" => {
                let Some(logged) = point.reserved.take() else { return Ok(()) };
                objects.make_room(pool).map_err(|error| error.to_string())?;
                let mut object = commit_stand_in(point);
                if object.is_none() {
                    // The logged commit succeeded, but this one failed: the replay had an extra
                    // collection after the reserve. So reserve again, and commit at once.
                    point.held.reserve(logged.layout);
                    object = commit_stand_in(point);
                }
                if let Some(object) = object {
                    // SAFETY: the object has just been committed in this pool.
                    unsafe { objects.keep(logged.address, object) };
                }
            }
            "cancel" => {
                point.reserved = None;
                point.held.cancel();
            }
            "detach" => point.held.point().detach(),
            "point_drop" => _ = points.remove(&id),
            _ => return Err("the call is unknown, or out of place".into()),
        }
        Ok(())
    }

    pub fn check(&self) -> Checked {
        self.pool().check()
    }

    /// Drops the pool and its points, and gives its final figures.
    pub fn end(mut self, id: u64, logged: Option<PoolFigures>) -> Ending {
        self.clients.points.clear();
        let replayed = self.pool().collections().into();
        Ending {
            pool: id,
            class: CLASS_NAME,
            logged,
            replayed: self.pool().stats().into(),
            collections: Some(Compared { logged: self.logged, replayed }),
        }
    }
}

/// Makes a point's reserved memory a stand-in, and commits it.
fn commit_stand_in(point: &mut ObjectPoint) -> Option<NonNull<u8>> {
    // SAFETY: the memory is reserved, and has this size.
    point.held.commit(|start, size| unsafe { StandIn::pad(start.as_ptr(), size) })
}

impl Drop for CollectedPool {
    fn drop(&mut self) {
        self.clients = Clients::default();
        // SAFETY: the pool was boxed in `new`, and nothing borrows it any more.
        drop(unsafe { Box::from_raw(self.pool.as_ptr()) });
    }
}
