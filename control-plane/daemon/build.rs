use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for name in ["dataplane", "dataplane_learning", "dataplane_source_routed"] {
        xdpmesh_toolchain::embed(name);
        // Routers have little flash.
        let object = Path::new(&env::var("OUT_DIR")?).join(name);
        let packed = miniz_oxide::deflate::compress_to_vec(&fs::read(&object)?, 6);
        fs::write(object.with_extension("deflate"), packed)?;
    }
    Ok(())
}
