package secret

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/magnalium/magnalium/internal/keyfile"
)

// KeyEnv names the environment variable that may hold ConForm's keys.
const KeyEnv = "MAGNALIUM_SDN_KEY"

const (
	minKeySize = 16
	// keyLabel is part of the wire format: all of a plane must derive the same key.
	keyLabel = "magnalium sdn"
)

// Derive returns ConForm's key for a network key.
func Derive(networkKey []byte) []byte {
	key, _ := hkdf.Key(sha256.New, networkKey, nil, keyLabel, sha256.Size) // Only a length can be wrong.
	return key
}

// Keys returns the key derived from the network key in a file, or those in
// the value of KeyEnv, in hex with commas between, or none.
func Keys(file, inherited string) ([][]byte, error) {
	inherited = strings.TrimSpace(inherited)
	switch {
	case file != "" && inherited != "":
		return nil, fmt.Errorf("both --key-file and %s give a key: use one", KeyEnv)
	case file != "":
		key, err := keyfile.Read(file)
		if err != nil {
			return nil, fmt.Errorf("--key-file: %w", err)
		}
		return [][]byte{Derive(key)}, nil
	case inherited == "":
		return nil, nil
	}
	var keys [][]byte
	for digits := range strings.SplitSeq(inherited, ",") {
		key, err := hex.DecodeString(strings.TrimSpace(digits))
		if err != nil {
			return nil, fmt.Errorf("%s must hold pairs of hex digits, with commas between keys", KeyEnv)
		}
		if len(key) < minKeySize {
			return nil, fmt.Errorf("%s holds a key of %d bytes, and one needs %d or more", KeyEnv, len(key), minKeySize)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
