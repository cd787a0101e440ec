// Package resource shares out a router's processor and memory.
//
// A Queue chooses which verification work runs in each time slot, by its utility
// and a 0-1 knapsack. It is a state machine with no clock: work is measured in
// units, and the caller brings the time.
//
// A Governor confines the planes' processes, with cgroups where it may, and with a
// lower priority and a watch on their memory where it may not.
package resource
