use super::*;

/// Numbers its connections from 0, and notes which were evicted.
struct Door {
    limit: ConnectionLimit<IpAddr>,
    open: Vec<CountedConnection>,
    evicted: Arc<Mutex<Vec<usize>>>,
}

impl Door {
    fn new(max_total: usize, max_each: usize) -> Self {
        Self { limit: ConnectionLimit::new(max_total, max_each), open: Vec::new(), evicted: Arc::default() }
    }

    fn admit(&mut self, peers: &[&str]) {
        for peer in peers {
            let (number, evicted) = (self.open.len(), self.evicted.clone());
            self.open
                .push(self.limit.admit(origin(peer.parse().unwrap()), move || lock(&evicted).push(number)));
        }
    }

    fn evicted(&self) -> Vec<usize> {
        lock(&self.evicted).clone()
    }
}

#[test]
fn a_flood_from_one_network_evicts_only_its_own_oldest() {
    let mut door = Door::new(3, 3);
    door.admit(&["192.0.2.1", "2001:db8::1", "2001:db8::2", "2001:db8::3", "192.0.2.2"]);
    assert_eq!((door.evicted(), door.limit.count()), (vec![1, 2], 3));
    door.open.clear();
    assert_eq!((door.evicted(), door.limit.count()), (vec![1, 2], 0));
}

#[test]
fn one_owner_cannot_take_all_the_room() {
    let mut door = Door::new(10, 2);
    door.admit(&["192.0.2.1", "192.0.2.2", "::ffff:192.0.2.2", "192.0.2.2"]);
    assert_eq!(door.evicted(), [1]);
}

#[test]
fn the_silent_go_first_and_then_the_longest_idle() {
    for peers in [["192.0.2.1"; 3], ["192.0.2.1", "192.0.2.2", "192.0.2.3"]] {
        let mut door = Door::new(3, 3);
        door.admit(&peers);
        [1, 0].into_iter().for_each(|number| door.open[number].mark_active());
        door.admit(&peers[2..]);
        // An evicted connection does not come back by being active.
        [2, 3].into_iter().for_each(|number| door.open[number].mark_active());
        door.admit(&peers[1..2]);
        assert_eq!((door.evicted(), door.limit.count()), (vec![2, 1], 3));
    }
}

#[test]
fn each_is_evicted_once() {
    let mut door = Door::new(2, 2);
    door.admit(&["192.0.2.1"; 3]);
    door.limit.evict_all();
    door.limit.evict_all();
    assert_eq!((door.evicted(), door.limit.count()), (vec![0, 1, 2], 0));
}
