//! A set of page addresses that may be as large as the store. It takes between one bit and two bytes for each.

use roaring::RoaringTreemap;

use crate::ids::PageAddr;

/// The memnode's number is moved to the front, which leaves its serial numbers close together.
#[derive(Clone, Default)]
pub(crate) struct PageSet(RoaringTreemap);

fn key(addr: PageAddr) -> u64 {
    addr.0.rotate_right(u8::BITS)
}

impl PageSet {
    /// Whether it was new.
    pub fn insert(&mut self, addr: PageAddr) -> bool {
        self.0.insert(key(addr))
    }

    pub fn contains(&self, addr: PageAddr) -> bool {
        self.0.contains(key(addr))
    }

    pub fn len(&self) -> u64 {
        self.0.len()
    }

    pub fn insert_all(&mut self, other: &PageSet) {
        self.0 |= &other.0;
    }

    pub fn remove_all(&mut self, other: &PageSet) {
        self.0 -= &other.0;
    }

    /// Memnode by memnode, and each one's in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = PageAddr> {
        self.0.iter().map(|key| PageAddr(key.rotate_left(u8::BITS)))
    }

    pub fn batches(&self, size: usize) -> impl Iterator<Item = Vec<PageAddr>> {
        let mut rest = self.iter();
        std::iter::from_fn(move || Some(rest.by_ref().take(size).collect::<Vec<_>>()).filter(|batch| !batch.is_empty()))
    }
}

impl Extend<PageAddr> for PageSet {
    fn extend<I: IntoIterator<Item = PageAddr>>(&mut self, addrs: I) {
        self.0.extend(addrs.into_iter().map(key));
    }
}

impl FromIterator<PageAddr> for PageSet {
    fn from_iter<I: IntoIterator<Item = PageAddr>>(addrs: I) -> PageSet {
        PageSet(addrs.into_iter().map(key).collect())
    }
}
