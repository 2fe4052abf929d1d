use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    xdpmesh_toolchain::embed("dataplane");
    // Its three sets of programs are much alike, and routers have little flash.
    let object = Path::new(&env::var("OUT_DIR")?).join("dataplane");
    let packed = miniz_oxide::deflate::compress_to_vec(&fs::read(&object)?, 6);
    Ok(fs::write(object.with_extension("deflate"), packed)?)
}
