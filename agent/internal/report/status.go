package report

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/verify"
)

// Planes is the document at /planes, most preferred first.
type Planes struct {
	Router ident.Router `json:"router"`
	Planes []Plane      `json:"planes"`
	// Steps counts the packet sets by the step that assigned them.
	Steps map[composer.Step]int `json:"steps"`
	// Weak counts those whose path in use is weak.
	Weak int `json:"weak"`
}

// A Plane is the health of one control plane.
type Plane struct {
	Name   ident.Plane `json:"name"`
	Source string      `json:"source"`
	Ready  bool        `json:"ready"`
	Rules  int         `json:"rules"`
	// Right and Wrong count the packet sets in HS^T and HS^F, and Carries those
	// that are assigned to the plane.
	Right   int `json:"right"`
	Wrong   int `json:"wrong"`
	Carries int `json:"carries"`
	// Stale counts those that await verification, and so are neither right nor wrong.
	Stale int `json:"stale"`
	// Spare means that the planes preferred to it cover every set.
	Spare bool `json:"spare"`
	// Verdicts divides Right and Wrong further.
	Verdicts map[verify.Verdict]int `json:"verdicts"`
	// Unmodelled counts the rules that cannot be verified. Problems names the first.
	Unmodelled int      `json:"unmodelled"`
	Process    *Process `json:"process,omitempty"`
	Limits     *Limits  `json:"limits,omitempty"`
	Problems   []string `json:"problems"`
}

// Limits is how a plane's command is held back.
type Limits struct {
	// By is "cgroup2", "cgroup1", "priority" or "off", and Why says why it is no cgroup.
	By  string `json:"by"`
	Why string `json:"why,omitempty"`
	// CPU is in cores, and Memory in bytes. Each is 0 if there is no such limit.
	CPU    float64 `json:"cpu_cores,omitempty"`
	Memory int64   `json:"memory_bytes,omitempty"`
}

// A Process is the state of a plane's command. PID is 0 while it does not run.
type Process struct {
	PID      int    `json:"pid"`
	Restarts int    `json:"restarts"`
	LastExit string `json:"last_exit,omitempty"`
}

// Neighbors is the document at /neighbors.
type Neighbors struct {
	Router ident.Router `json:"router"`
	// Policy is the digest of this router's policy.
	Policy    string     `json:"policy"`
	Neighbors []Neighbor `json:"neighbors"`
	// Threshold is the quality below which a link is weak.
	Threshold float64 `json:"threshold"`
	// Moving is whether this router's own links churn.
	Moving bool `json:"moving"`
}

// A Neighbor is one router as heard on one interface.
type Neighbor struct {
	Name      ident.Router `json:"name"`
	Interface string       `json:"interface"`
	State     flood.State  `json:"state"`
	// PolicyMismatch is set only if the neighbour enforces another policy, and then
	// to that policy's digest.
	PolicyMismatch string       `json:"policy_mismatch,omitempty"`
	Quality        float64      `json:"quality"`
	MAC            string       `json:"mac"`
	Addresses      []netip.Addr `json:"addresses"`
	Since          time.Time    `json:"since"`
	LastHeard      time.Time    `json:"last_heard"`
	// Source is the measure that Quality comes from, and the rest as in [flood.Neighbor].
	Source   flood.Source `json:"source,omitempty"`
	Weak     bool         `json:"weak"`
	Unsteady bool         `json:"unsteady"`
	Moving   bool         `json:"moving"`
	Shared   bool         `json:"shared"`
}

// History is the document at /neighbors/history.
type History struct {
	Router ident.Router `json:"router"`
	// Every series ends at End, and has a sample for each Interval seconds.
	End       time.Time `json:"end"`
	Interval  float64   `json:"interval"`
	Neighbors []Series  `json:"neighbors"`
}

// A Series is the quality of a neighbour on one interface, oldest first. It is 0
// while the neighbour is not up.
type Series struct {
	Name      ident.Router `json:"name"`
	Interface string       `json:"interface"`
	Quality   []float64    `json:"quality"`
}

// Health is the document at /healthz.
type Health struct {
	Router ident.Router `json:"router"`
	// Status is "ok", or "degraded" if there are problems.
	Status   string   `json:"status"`
	Problems []string `json:"problems"`
}

// A Failure is the document that comes with an error status.
type Failure struct {
	Error string `json:"error"`
}
