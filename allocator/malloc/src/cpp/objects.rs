//! The loaded objects, which are the executable and its shared libraries, and what each defines.
//!
//! This reads their symbol tables itself, because `operator new` cannot call `dlsym`. That function
//! discards the message that `dlerror` holds, and it waits for any `dlopen` in another thread, whose
//! constructors may be waiting for this one.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{null, with_exposed_provenance};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

// The tags of a dynamic section's entries.
const DT_NULL: i64 = 0;
const DT_HASH: i64 = 4;
const DT_STRTAB: i64 = 5;
const DT_SYMTAB: i64 = 6;
const DT_GNU_HASH: i64 = 0x6fff_fef5;

/// The section of a symbol that an object uses and does not define.
const SHN_UNDEF: u16 = 0;
/// The type of a symbol whose address is that of a function which chooses the real one.
const STT_GNU_IFUNC: u8 = 10;

/// `Elf64_Dyn`
#[repr(C)]
struct DynamicEntry {
    tag: i64,
    value: usize,
}

/// How many objects were loaded when this library's constructor ran. Until then, there is no bound.
static INITIAL_COUNT: AtomicUsize = AtomicUsize::new(usize::MAX);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = count_initial_objects;

extern "C" fn count_initial_objects() {
    let mut count = 0;
    find_map(|_| {
        count += 1;
        None::<()>
    });
    INITIAL_COUNT.store(count, Relaxed);
}

/// An object, which stays loaded while it is borrowed.
pub(super) struct Object<'a> {
    info: &'a dl_phdr_info,
    /// Its place in the order of loading.
    index: usize,
}

/// Visits the objects in the order of their loading, until `visit` gives a result. For those that
/// were loaded with the program, that is also the order in which the loader searches them.
pub(super) fn find_map<T, F: FnMut(&Object) -> Option<T>>(visit: F) -> Option<T> {
    struct Search<T, F> {
        visit: F,
        index: usize,
        result: Option<T>,
    }

    unsafe extern "C" fn step<T, F: FnMut(&Object) -> Option<T>>(
        info: *mut dl_phdr_info,
        _size: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: this is the pointer that `find_map` passed.
        let search = unsafe { &mut *search.cast::<Search<T, F>>() };
        // SAFETY: the loader's description is valid during this call.
        let object = Object { info: unsafe { &*info }, index: search.index };
        search.index += 1;
        search.result = (search.visit)(&object);
        search.result.is_some().into()
    }

    let mut search = Search { visit, index: 0, result: None };
    // SAFETY: `step` takes a search of this type.
    unsafe { libc::dl_iterate_phdr(Some(step::<T, F>), (&raw mut search).cast()) };
    search.result
}

impl Object<'_> {
    /// Whether it was loaded with the program. A later one may be private, and may be unloaded.
    pub fn is_initial(&self) -> bool {
        self.index < INITIAL_COUNT.load(Relaxed)
    }

    pub fn is_this_library(&self) -> bool {
        let own_address = (&raw const INITIAL_COUNT).addr();
        self.segments(libc::PT_LOAD).any(|segment| {
            let start = self.address_of(segment.p_vaddr);
            (start..start + segment.p_memsz as usize).contains(&own_address)
        })
    }

    /// The last part of its path. The executable's is empty.
    pub fn file_name(&self) -> &[u8] {
        // SAFETY: the loader gives every object a name that ends in a zero.
        let path = unsafe { CStr::from_ptr(self.info.dlpi_name) }.to_bytes();
        path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
    }

    /// The address of the function that it exports under this name.
    pub fn function(&self, name: &str) -> Option<usize> {
        let symbol = self.symbol_table()?.find(name.as_bytes())?;
        let is_indirect = symbol.st_info & 0xf == STT_GNU_IFUNC;
        (!is_indirect).then(|| self.address_of(symbol.st_value))
    }

    fn address_of(&self, offset: u64) -> usize {
        self.info.dlpi_addr.wrapping_add(offset) as usize
    }

    fn segments(&self, kind: u32) -> impl Iterator<Item = &Elf64_Phdr> {
        let count = self.info.dlpi_phnum.into();
        // SAFETY: the loader keeps this many headers for the object.
        let headers = (0..count).map(|index| unsafe { &*self.info.dlpi_phdr.add(index) });
        headers.filter(move |header| header.p_type == kind)
    }

    /// The table that an entry of the dynamic section points to. The loader has turned its offset
    /// into an address, unless the section is read-only, as the vDSO's is.
    fn table<T>(&self, entry: &DynamicEntry) -> *const T {
        let base = self.address_of(0);
        with_exposed_provenance(if entry.value < base { base + entry.value } else { entry.value })
    }

    fn symbol_table(&self) -> Option<SymbolTable> {
        let section = self.segments(libc::PT_DYNAMIC).next()?;
        let entries: *const DynamicEntry =
            with_exposed_provenance(self.address_of(section.p_vaddr));
        let mut table =
            SymbolTable { symbols: null(), names: null(), gnu_hash: null(), sysv_hash: null() };
        for index in 0.. {
            // SAFETY: the section is mapped, and ends with `DT_NULL`.
            let entry = unsafe { &*entries.add(index) };
            match entry.tag {
                DT_NULL => break,
                DT_SYMTAB => table.symbols = self.table(entry),
                DT_STRTAB => table.names = self.table(entry),
                DT_GNU_HASH => table.gnu_hash = self.table(entry),
                DT_HASH => table.sysv_hash = self.table(entry),
                _ => {}
            }
        }
        (!table.symbols.is_null() && !table.names.is_null()).then_some(table)
    }
}

/// The dynamic symbols of a loaded object. Either hash table may be null.
struct SymbolTable {
    symbols: *const Elf64_Sym,
    names: *const c_char,
    gnu_hash: *const u32,
    sysv_hash: *const u32,
}

impl SymbolTable {
    /// The symbol that defines a name.
    fn find(&self, name: &[u8]) -> Option<Elf64_Sym> {
        // SAFETY: the object is loaded, and the loader trusts the same tables.
        unsafe {
            if !self.gnu_hash.is_null() {
                self.find_by_gnu_hash(name)
            } else if !self.sysv_hash.is_null() {
                self.find_by_sysv_hash(name)
            } else {
                None
            }
        }
    }

    /// # Safety
    /// The index is that of a symbol.
    unsafe fn definition_at(&self, index: usize, name: &[u8]) -> Option<Elf64_Sym> {
        // SAFETY: the caller's promise; and each symbol has a name that ends in a zero.
        unsafe {
            let symbol = self.symbols.add(index).read();
            let found = CStr::from_ptr(self.names.add(symbol.st_name as usize));
            (symbol.st_shndx != SHN_UNDEF && found.to_bytes() == name).then_some(symbol)
        }
    }

    /// The table has four words of header, a Bloom filter, the first symbol of each bucket, and each
    /// symbol's hash. The lowest bit of a hash marks the last symbol of a bucket.
    ///
    /// # Safety
    /// The object has this table.
    unsafe fn find_by_gnu_hash(&self, name: &[u8]) -> Option<Elf64_Sym> {
        // The format fixes this hash function, with its constants.
        let mut hash = 5381u32;
        for &byte in name {
            hash = hash.wrapping_mul(33).wrapping_add(byte.into());
        }
        // SAFETY: the caller's promise. Every index comes from the table itself.
        unsafe {
            let word = |index: usize| self.gnu_hash.add(index).read() as usize;
            let bucket_count = word(0);
            let first_hashed_symbol = word(1);
            // The header counts the filter in 64-bit words, and this table is read in 32-bit ones.
            let filter_words = 2 * word(2);
            let buckets = 4 + filter_words;
            let hashes = buckets + bucket_count;

            let mut index = word(buckets + (hash as usize).checked_rem(bucket_count)?);
            if index == 0 {
                return None;
            }
            loop {
                let stored = word(hashes + index - first_hashed_symbol);
                if stored | 1 == hash as usize | 1
                    && let Some(symbol) = self.definition_at(index, name)
                {
                    return Some(symbol);
                }
                if stored & 1 == 1 {
                    return None;
                }
                index += 1;
            }
        }
    }

    /// The table has two words of header, the first symbol of each bucket, and each symbol's next.
    ///
    /// # Safety
    /// The object has this table.
    unsafe fn find_by_sysv_hash(&self, name: &[u8]) -> Option<Elf64_Sym> {
        let mut hash = 0u32;
        for &byte in name {
            hash = (hash << 4).wrapping_add(byte.into());
            hash ^= (hash >> 24) & 0xf0;
            hash &= 0x0fff_ffff;
        }
        // SAFETY: the caller's promise. Every index comes from the table itself.
        unsafe {
            let word = |index: usize| self.sysv_hash.add(index).read() as usize;
            let bucket_count = word(0);
            let buckets = 2;
            let links = buckets + bucket_count;

            let mut index = word(buckets + (hash as usize).checked_rem(bucket_count)?);
            while index != 0 {
                if let Some(symbol) = self.definition_at(index, name) {
                    return Some(symbol);
                }
                index = word(links + index);
            }
            None
        }
    }
}
