//! The replacement order: a young and an old list of frame numbers, as in InnoDB.

/// Of the pool, the young list holds at most this many eighths.
const YOUNG_EIGHTHS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum List {
    Free,
    Old,
    Young,
}

#[derive(Clone, Copy)]
struct Link {
    newer: usize,
    older: usize,
    list: List,
}

/// Three circular lists in one array: the frames' links, then a sentinel for each list.
pub(super) struct Lru {
    links: Vec<Link>,
    frames: usize,
    young: usize,
}

impl Lru {
    pub(super) fn new(frames: usize) -> Self {
        let alone = |index| Link {
            newer: index,
            older: index,
            list: List::Free,
        };
        let mut lru = Self {
            links: (0..frames + 3).map(alone).collect(),
            frames,
            young: 0,
        };
        for frame in 0..frames {
            lru.move_to_head(frame, List::Free);
        }
        lru
    }

    pub(super) fn move_to_head(&mut self, frame: usize, list: List) {
        let Link {
            newer,
            older,
            list: former,
        } = self.links[frame];
        self.links[newer].older = older;
        self.links[older].newer = newer;
        self.young -= usize::from(former == List::Young);

        let sentinel = self.sentinel(list);
        let head = self.links[sentinel].older;
        self.links[frame] = Link {
            newer: sentinel,
            older: head,
            list,
        };
        self.links[head].newer = frame;
        self.links[sentinel].older = frame;
        self.young += usize::from(list == List::Young);
    }

    /// Gives the frame that became old to make room, if one did.
    pub(super) fn make_young(&mut self, frame: usize) -> Option<usize> {
        self.move_to_head(frame, List::Young);
        if self.young <= self.frames * YOUNG_EIGHTHS / 8 {
            return None;
        }
        let demoted = self.oldest_first(List::Young).next()?;
        self.move_to_head(demoted, List::Old);
        Some(demoted)
    }

    /// Every frame, best to replace first.
    pub(super) fn victims(&self) -> impl Iterator<Item = usize> {
        [List::Free, List::Old, List::Young]
            .into_iter()
            .flat_map(|list| self.oldest_first(list))
    }

    pub(super) fn oldest_first(&self, list: List) -> impl Iterator<Item = usize> {
        let sentinel = self.sentinel(list);
        std::iter::successors(Some(sentinel), |frame| Some(self.links[*frame].newer))
            .skip(1)
            .take_while(move |frame| *frame != sentinel)
    }

    fn sentinel(&self, list: List) -> usize {
        self.frames + list as usize
    }
}
