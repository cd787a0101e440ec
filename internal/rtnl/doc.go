// Package rtnl speaks rtnetlink where speed or the exact error matters: it
// parses links, addresses, routes, rules and nexthop objects, dumps them
// consistently, follows their events, and writes routes and rules in batches.
//
// To mirror kernel state, [Subscribe] first, dump second, and then apply the
// events. On [ErrOverrun], dump again.
package rtnl
