//! A software TEE whose folder has been copied.

use std::fs;

use cba_tests::Fleet;

#[test]
fn two_copies_that_take_turns_are_noticed_and_one_is_not() {
    let fleet = Fleet::start("");
    let (own, copy) = (fleet.enrolled_device("door").dir, fleet.blank_device("copy").dir);
    let beat = |name: &str| drop(fleet.run(&format!("cba --tee soft:{name} watch --count 1")).done());
    ["door"; 3].into_iter().for_each(beat);
    for file in fs::read_dir(own).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    assert!(!fleet.operate("devices").contains("copied"));
    ["copy", "door", "copy", "door"].into_iter().for_each(beat);
    assert!(fleet.operate("audit").contains(r#""event":"copied""#));
    assert!(fleet.operate("show door").contains("Two copies of it took turns"));
    fleet.operate("unlock door");
    assert!(!fleet.operate("devices").contains("copied"));
}
