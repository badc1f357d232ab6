use std::cell::RefCell;
use std::collections::HashMap;

/// A small bounded map for an isolate's notes, which forgets what was written longest ago.
///
/// It keeps two generations rather than a recency list: one instance of a full cache per value
/// type would make the bundle larger.
pub struct Table<V> {
    generations: RefCell<[HashMap<String, V>; 2]>,
    capacity: usize,
}

impl<V: Clone> Table<V> {
    pub fn new(capacity: usize) -> Self {
        Self { generations: RefCell::default(), capacity }
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.generations.borrow().iter().find_map(|generation| generation.get(key)).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.generations.borrow().iter().all(HashMap::is_empty)
    }

    pub fn set(&self, key: &str, value: V) {
        let [young, old] = &mut *self.generations.borrow_mut();
        if let Some(slot) = young.get_mut(key) {
            *slot = value;
            return;
        }
        if young.len() * 2 >= self.capacity {
            *old = std::mem::take(young);
        }
        young.insert(key.to_owned(), value);
    }

    pub fn remove(&self, key: &str) {
        for generation in self.generations.borrow_mut().iter_mut() {
            generation.remove(key);
        }
    }
}

impl<V: Clone + Default> Table<V> {
    pub fn update<R>(&self, key: &str, change: impl FnOnce(&mut V) -> R) -> R {
        let mut value = self.get(key).unwrap_or_default();
        let result = change(&mut value);
        self.set(key, value);
        result
    }
}
