package agent

import (
	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
)

// LoadPolicy reads a file that holds only the policy of a configuration, as a bare
// list or under its key, or else a whole configuration. Each router in it is replaced by what resolve makes of it.
// An error names the file, line and cause.
func LoadPolicy(file string, resolve func(string) (ident.Router, error)) ([]policy.Requirement, error) {
	return config.LoadPolicy(file, resolve)
}
