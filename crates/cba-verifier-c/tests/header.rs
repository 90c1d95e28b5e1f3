//! The header is generated, and kept in the repository so that no build needs the generator.

use std::{env, fs, path::Path};

#[test]
fn the_header_is_what_the_source_gives() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src(folder.join("src/lib.rs"));
    let (mut generated, path) = (Vec::new(), folder.join("include/cbaverify.h"));
    builder.generate().unwrap().write(&mut generated);
    if env::var_os("CBA_WRITE_HEADER").is_some() {
        fs::write(&path, &generated).unwrap();
    }
    assert_eq!(fs::read_to_string(path).unwrap(), String::from_utf8(generated).unwrap());
}
