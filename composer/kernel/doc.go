// Package kernel brings the kernel's routes, rules, nftables and sysctls to the
// state that the composer wants, and keeps them there.
//
// It owns one nftables table, and the routes and rules that carry protocol 181 and
// belong to a [Reserved] table or jump between such rules. They outlive the process,
// and the next [Open] adopts them, so their layout is a stored format. It is
// described in docs/kernel.md.
package kernel
