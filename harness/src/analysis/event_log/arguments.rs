//! Reads the arguments of one call from a line of an event log.

use std::alloc::Layout;
use std::str::SplitWhitespace;

use weir_alloc::collect::{Rank, RankSet};

use super::PoolFigures;

/// The number that the log gives a pool, a point or a root that could not be made.
pub(super) const FAILED_ID: u64 = 0;

/// The error says what is wrong with a line. The reader of the file adds which line it is.
pub(super) type LineResult<T = ()> = Result<T, String>;

/// A block as the log describes it.
#[derive(Clone, Copy)]
pub(super) struct LoggedBlock {
    pub layout: Layout,
    /// Its address in the logged program. A replay uses this only to identify the block.
    pub address: u64,
}

/// The words that follow a call's name. Each method takes the next ones.
pub(super) struct Arguments<'a>(pub SplitWhitespace<'a>);

impl<'a> Arguments<'a> {
    pub fn word(&mut self) -> Option<&'a str> {
        self.0.next()
    }

    fn in_radix(&mut self, radix: u32) -> LineResult<u64> {
        let number = self.word().and_then(|word| u64::from_str_radix(word, radix).ok());
        number.ok_or_else(|| "a number is missing or malformed".into())
    }

    pub fn number(&mut self) -> LineResult<u64> {
        self.in_radix(10)
    }

    pub fn size(&mut self) -> LineResult<usize> {
        Ok(self.number()? as usize)
    }

    pub fn address(&mut self) -> LineResult<u64> {
        self.in_radix(16)
    }

    /// Reads `SIZE ALIGNMENT ADDRESS`.
    pub fn block(&mut self) -> LineResult<LoggedBlock> {
        let size = self.size()?;
        let align = self.size()?;
        let layout = Layout::from_size_align(size, align).map_err(|_| "the layout is invalid")?;
        Ok(LoggedBlock { layout, address: self.address()? })
    }

    pub fn rank_set(&mut self) -> LineResult<RankSet> {
        match self.word() {
            Some("none") => Ok(RankSet::EMPTY),
            Some("ambiguous") => Ok(RankSet::of(Rank::Ambiguous)),
            Some("exact") => Ok(RankSet::of(Rank::Exact)),
            Some("weak") => Ok(RankSet::of(Rank::Weak)),
            _ => Err("the rank is missing or unknown".into()),
        }
    }

    pub fn pool_figures(&mut self) -> LineResult<PoolFigures> {
        Ok(PoolFigures {
            total_size: self.number()?,
            free_size: self.number()?,
            filled: self.number()?,
            emptied: self.number()?,
            filled_internal: self.number()?,
            emptied_internal: self.number()?,
        })
    }
}
