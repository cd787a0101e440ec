package olsr

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/magnalium/magnalium/internal/textfile"
)

// KeyEnv names the environment variable that may hold the HMAC key in hex.
const KeyEnv = "MAGNALIUM_OLSR_KEY"

const (
	minKeySize = 16
	maxKeyFile = 4096
)

// readKey returns the key in a file of text or in the value of KeyEnv, or nil if
// there is neither. Its errors never quote the key.
func readKey(file, inherited string) ([]byte, error) {
	var key []byte
	source := KeyEnv
	switch {
	case file == "" && inherited == "":
		return nil, nil
	case file != "" && inherited != "":
		return nil, fmt.Errorf("both --key-file and %s give a key: use one", KeyEnv)
	case file != "":
		text, err := textfile.Read(file, maxKeyFile)
		if err != nil {
			return nil, fmt.Errorf("--key-file, which must be text: %w", err)
		}
		key, source = []byte(strings.TrimSpace(text)), file
	default:
		var err error
		if key, err = hex.DecodeString(strings.TrimSpace(inherited)); err != nil {
			return nil, fmt.Errorf("%s must hold pairs of hex digits", KeyEnv)
		}
	}
	if len(key) < minKeySize {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more", source, len(key), minKeySize)
	}
	return key, nil
}
