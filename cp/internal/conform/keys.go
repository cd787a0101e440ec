package conform

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"net/netip"
)

// ErrKey is returned for a frame that none of the keys authenticates.
var ErrKey = errors.New("ConForm frame under an unknown key")

// Config is what a switch and a controller both need.
type Config struct {
	ID ID
	// Plane is the controller's address. It must be the same throughout a
	// plane, and frames of other planes are ignored.
	Plane netip.AddrPort
	// Keys are all accepted, and the first is used. With none, anyone may join.
	Keys [][]byte
	// Rand replaces crypto/rand in simulations. It must not repeat itself
	// after a restart.
	Rand func() uint64
}

// keyring seals and opens the frames of one switch or controller.
type keyring struct {
	id    ID
	plane uint32
	macs  []hash.Hash
	rand  func() uint64
}

func newKeyring(c Config) keyring {
	plane := []byte("magnalium conform " + c.Plane.String())
	digest := sha256.Sum256(plane)
	k := keyring{id: c.ID, plane: be.Uint32(digest[:]), rand: c.Rand}
	if len(c.Keys) == 0 {
		c.Keys = [][]byte{nil}
	}
	for _, key := range c.Keys {
		derive := hmac.New(sha256.New, key)
		derive.Write(plane)
		k.macs = append(k.macs, hmac.New(sha256.New, derive.Sum(nil)))
	}
	return k
}

func (k *keyring) nonce() nonce {
	if k.rand != nil {
		return nonce(k.rand() | 1)
	}
	var b [8]byte
	rand.Read(b[:]) // never fails
	return nonce(be.Uint64(b[:]) | 1)
}

// The first byte under a tag, so that neither sort of tag serves as the other.
const (
	forMessage = 'm'
	forFrame   = 'f'
)

func tag(mac hash.Hash, purpose byte, b []byte) []byte {
	mac.Reset()
	mac.Write([]byte{purpose})
	mac.Write(b)
	return mac.Sum(nil)[:tagLen]
}

func (k *keyring) accepts(purpose byte, b, got []byte) bool {
	for _, mac := range k.macs {
		if hmac.Equal(tag(mac, purpose, b), got) {
			return true
		}
	}
	return false
}

// originate wraps a message with the proof that its far end checks.
func (k *keyring) originate(m message) frame {
	return frame{message: m, proof: [tagLen]byte(tag(k.macs[0], forMessage, m.append(nil)))}
}

// checkProof returns ErrKey unless the frame's originator held one of our keys.
func (k *keyring) checkProof(f *frame) error {
	if !k.accepts(forMessage, f.append(nil), f.proof[:]) {
		return fmt.Errorf("%w, about %v", ErrKey, f.subject)
	}
	return nil
}

// seal encodes a frame for its next link.
func (k *keyring) seal(f frame) []byte {
	f.from, f.plane = k.id, k.plane
	b := f.encode()
	return append(b, tag(k.macs[0], forFrame, b)...)
}

// open decodes a frame and checks its last sender's tag. It returns nil and
// no error for a frame of another plane.
func (k *keyring) open(b []byte) (*frame, error) {
	f, own, err := decode(b)
	if err != nil || f.plane != k.plane {
		return nil, err
	}
	if end := len(own) - tagLen; !k.accepts(forFrame, own[:end], own[end:]) {
		return nil, fmt.Errorf("%w, from %v", ErrKey, f.from)
	}
	return &f, nil
}
