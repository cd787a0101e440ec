// Package nft keeps the agent's nftables table, which does what rules and routes
// cannot: it forces reassembly, and holds denials on packets that the router itself
// sends or receives, and on ports 0 and 65535.
//
// A large change does not fit one transaction. So each list of denials is written
// as a generation of chains and sets, which is hooked in once it is whole. Until
// the generation before it is pruned, both drop packets.
package nft
