package olsr

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/magnalium/magnalium/internal/textfile"
)

// KeyEnv names the environment variable that may hold the HMAC key in hex.
const KeyEnv = "MAGNALIUM_OLSR_KEY"

// AcceptKeysEnv names the environment variable that may hold further keys, in hex
// and separated by commas. They are accepted, and never sign.
const AcceptKeysEnv = "MAGNALIUM_OLSR_ACCEPT_KEYS"

const (
	// maxOtherKeys bounds what a forged message costs.
	maxOtherKeys = 8
	minKeySize   = 16
	maxKeyFile   = 4096
)

// readKey returns the key in a file of text or in the value of KeyEnv, or nil if
// there is neither. Its errors never quote the key.
func readKey(file, inherited string) ([]byte, error) {
	switch {
	case file == "" && inherited == "":
		return nil, nil
	case file == "":
		return hexKey(KeyEnv, inherited)
	case inherited != "":
		return nil, fmt.Errorf("both --key-file and %s give a key: use one", KeyEnv)
	}
	text, err := textfile.Read(file, maxKeyFile)
	if err != nil {
		return nil, fmt.Errorf("--key-file, which must be text: %w", err)
	}
	return checkKey(file, []byte(strings.TrimSpace(text)))
}

// readOtherKeys returns the keys in the value of AcceptKeysEnv.
func readOtherKeys(signing []byte, inherited string) ([][]byte, error) {
	switch {
	case inherited == "":
		return nil, nil
	case signing == nil:
		return nil, fmt.Errorf("%s needs a key that signs: give --key-file or %s", AcceptKeysEnv, KeyEnv)
	case strings.Count(inherited, ",") >= maxOtherKeys:
		return nil, fmt.Errorf("%s holds more keys than the limit of %d", AcceptKeysEnv, maxOtherKeys)
	}
	var keys [][]byte
	for digits := range strings.SplitSeq(inherited, ",") {
		key, err := hexKey(AcceptKeysEnv, digits)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func hexKey(source, digits string) ([]byte, error) {
	key, err := hex.DecodeString(strings.TrimSpace(digits))
	if err != nil {
		return nil, fmt.Errorf("%s must hold pairs of hex digits", source)
	}
	return checkKey(source, key)
}

func checkKey(source string, key []byte) ([]byte, error) {
	if len(key) < minKeySize {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more", source, len(key), minKeySize)
	}
	return key, nil
}
