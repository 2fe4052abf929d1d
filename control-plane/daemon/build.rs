fn main() {
    xdpmesh_toolchain::embed("dataplane");
}
