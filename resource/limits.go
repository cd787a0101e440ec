package resource

import (
	"cmp"
	"runtime"

	"golang.org/x/sys/unix"
)

const (
	// A spare plane keeps one part in shrinkage of its processor time, but at least
	// leastSpareCPU of a core, so that its hellos go on.
	shrinkage     = 4
	leastSpareCPU = 0.1
	// mostDefaultMemory is ample for a routing daemon with a million routes.
	mostDefaultMemory = 1 << 30
)

// Limits bounds all the processes of one plane together. A zero field is not set.
type Limits struct {
	// CPU is in cores.
	CPU float64
	// Memory is in bytes.
	Memory int64
}

// Or fills the fields that are not set from other.
func (l Limits) Or(other Limits) Limits {
	return Limits{cmp.Or(l.CPU, other.CPU), cmp.Or(l.Memory, other.Memory)}
}

// InForce returns the limits that apply to a plane. The defaults are half of the
// cores, and a quarter of the memory up to 1 GiB.
func (l Limits) InForce(spare bool) Limits {
	defaults := Limits{float64(runtime.NumCPU()) / 2, mostDefaultMemory}
	if info := new(unix.Sysinfo_t); unix.Sysinfo(info) == nil {
		defaults.Memory = min(defaults.Memory, int64(info.Totalram)*int64(info.Unit)/4)
	}
	if l = l.Or(defaults); spare {
		l.CPU = max(l.CPU/shrinkage, min(l.CPU, leastSpareCPU))
	}
	return l
}
