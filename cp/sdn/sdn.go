// Package sdn is the centralised plane: an OpenFlow 1.3 switch for each router, and
// a controller whose channel to them crosses the data links. It knows nothing of who
// reads a switch's feed. docs/switch.md and docs/controller.md are its manuals.
package sdn

import (
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/secret"
)

// A Bootstrap is how switches come to reach their controller. The empty one is Reactive.
type Bootstrap string

// The bootstraps.
const (
	Reactive  = Bootstrap(inband.Reactive)
	Proactive = Bootstrap(inband.Proactive)
	ConForm   = Bootstrap(inband.ConForm)
	// None is plain TCP, over whatever routes there are.
	None = Bootstrap(inband.None)
)

// KeyEnv names the environment variable that may hold ConForm's keys: in hex, with
// commas between. The first is used, and all are accepted.
const KeyEnv = secret.KeyEnv

// DeriveKey returns the key for KeyEnv that equals a KeyFile with this network key.
func DeriveKey(networkKey []byte) []byte { return secret.Derive(networkKey) }
