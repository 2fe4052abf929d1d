//! The kernel's damping windows, read as the map of streams that the host has.

use aya::maps::{Array, Map, MapData};
use xdpmesh_common::Millis;
use xdpmesh_common::damping::directory::{self, BUCKET_TAGS, Bucket, Storage};
use xdpmesh_common::damping::{StreamKey, WORDS, Window, Word};

pub struct KernelWindows {
    tags: Array<MapData, [u64; BUCKET_TAGS]>,
    rings: Array<MapData, [u64; WORDS]>,
    fronts: Array<MapData, u64>,
}

struct Tags(Vec<Bucket>);

impl Storage for Tags {
    fn bucket_count(&self) -> u32 {
        self.0.len() as u32
    }

    fn bucket(&self, number: u32) -> Option<&Bucket> {
        self.0.get(number as usize)
    }

    fn window(&self, _: u32) -> Option<&Window> {
        None
    }

    fn front(&self, _: u32) -> Option<&Word> {
        None
    }
}

impl KernelWindows {
    pub fn new(map: impl Fn(&str) -> Map) -> Self {
        Self {
            tags: map("WINDOW_TAGS").try_into().unwrap(),
            rings: map("WINDOWS").try_into().unwrap(),
            fronts: map("WINDOW_FRONTS").try_into().unwrap(),
        }
    }

    fn taken(&self) -> Vec<u32> {
        let tags = self.tags.iter().flat_map(Result::unwrap);
        (0..).zip(tags).filter(|&(_, tag)| tag != 0).map(|(number, _)| number).collect()
    }

    pub fn clear(&mut self) {
        for number in self.taken() {
            self.tags.set(number / BUCKET_TAGS as u32, [0; BUCKET_TAGS], 0).unwrap();
            self.rings.set(number, [0; WORDS], 0).unwrap();
            self.fronts.set(number, 0, 0).unwrap();
        }
    }

    /// Returns the window of each of `streams`, which must include every stream that has one.
    pub fn of(&self, streams: &[StreamKey]) -> Vec<[u64; WORDS]> {
        assert_eq!(self.taken().len(), streams.len(), "windows");
        let tags = Tags(self.tags.iter().map(|bucket| bucket.unwrap().map(Word::new)).collect());
        streams.iter().map(|stream| self.words(directory::find(&tags, stream, Millis(0)))).collect()
    }

    fn words(&self, number: u32) -> [u64; WORDS] {
        let (window, held) = (Window::default(), self.fronts.get(&number, 0).unwrap());
        window.words().iter().zip(self.rings.get(&number, 0).unwrap()).for_each(|(word, value)| word.store(value));
        assert!(held == 0 || window.put_back(&Word::new(held), held));
        window.words().each_ref().map(Word::load)
    }
}
