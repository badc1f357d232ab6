use std::cell::RefCell;

use quick_cache::unsync::Cache;

use crate::time::{Millis, is_within};

/// A bounded map for what an isolate remembers by name. It forgets what is used least.
pub struct BoundedMap<V>(RefCell<Cache<String, V>>);

impl<V: Clone> BoundedMap<V> {
    pub fn new(capacity: usize) -> Self {
        Self(RefCell::new(Cache::new(capacity)))
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.0.borrow().get(key).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn set(&self, key: &str, value: V) {
        self.0.borrow_mut().insert(key.to_owned(), value);
    }

    pub fn remove(&self, key: &str) {
        self.0.borrow_mut().remove(key);
    }
}

impl<V: Clone + Default> BoundedMap<V> {
    /// `change` must not use this map.
    pub fn update<R>(&self, key: &str, change: impl FnOnce(&mut V) -> R) -> R {
        if let Some(mut value) = self.0.borrow_mut().get_mut(key) {
            return change(&mut value);
        }
        let mut value = V::default();
        let result = change(&mut value);
        self.set(key, value);
        result
    }
}

/// A `BoundedMap` that also forgets each value a fixed time after it was set.
pub struct ExpiringMap<V = ()> {
    values: BoundedMap<(V, Millis)>,
    life: Millis,
}

impl<V: Clone> ExpiringMap<V> {
    pub fn new(capacity: usize, life: Millis) -> Self {
        Self { values: BoundedMap::new(capacity), life }
    }

    pub fn get(&self, key: &str, now: Millis) -> Option<V> {
        self.values.get(key).filter(|(_, set_at)| is_within(*set_at, self.life, now)).map(|(value, _)| value)
    }

    pub fn has(&self, key: &str, now: Millis) -> bool {
        self.get(key, now).is_some()
    }

    pub fn set(&self, key: &str, value: V, now: Millis) {
        self.values.set(key, (value, now));
    }

    pub fn remove(&self, key: &str) {
        self.values.remove(key);
    }
}
