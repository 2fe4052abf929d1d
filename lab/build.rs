fn main() {
    xdpmesh_toolchain::embed("reflector");
}
