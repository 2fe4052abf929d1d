fn main() {
    xdpmesh_toolchain::embed("reflector");
    xdpmesh_toolchain::embed("express");
}
