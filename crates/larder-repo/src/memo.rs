use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

type Cell<V> = Arc<Mutex<Option<Arc<V>>>>;

/// Remembers the most recently used values, up to a total size. Threads that want the same value at
/// once load it once.
pub(crate) struct Memo<K, V> {
    budget_bytes: usize,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    cells: LruCache<K, (Cell<V>, usize)>,
    bytes: usize,
}

impl<K: Hash + Eq, V> Memo<K, V> {
    pub(crate) fn new(budget_bytes: usize) -> Self {
        Self { budget_bytes, state: Mutex::new(State { cells: LruCache::unbounded(), bytes: 0 }) }
    }

    pub(crate) fn contains(&self, key: &K) -> bool {
        self.state.lock().cells.contains(key)
    }

    pub(crate) fn get_or_load<E>(
        &self,
        key: K,
        bytes: usize,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Arc<V>, E> {
        let cell = self.cell(key, bytes);
        let mut cell = cell.lock();
        if let Some(value) = &*cell {
            return Ok(Arc::clone(value));
        }
        Ok(Arc::clone(cell.insert(Arc::new(load()?))))
    }

    fn cell(&self, key: K, bytes: usize) -> Cell<V> {
        let mut state = self.state.lock();
        if let Some((cell, _)) = state.cells.get(&key) {
            return Arc::clone(cell);
        }
        while state.bytes + bytes > self.budget_bytes
            && let Some((_, (_, freed))) = state.cells.pop_lru()
        {
            state.bytes -= freed;
        }
        let cell = Cell::default();
        state.cells.put(key, (Arc::clone(&cell), bytes));
        state.bytes += bytes;
        cell
    }
}
