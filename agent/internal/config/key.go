package config

import "github.com/magnalium/magnalium/internal/keyfile"

// maxAcceptedKeys bounds the work that one frame with a wrong tag can cause.
const maxAcceptedKeys = 3

// A keyFile is a path, and the place that names it.
type keyFile struct {
	path string
	at   value
}

func keyFileOf(v value) (keyFile, error) {
	path, err := filePath(v)
	return keyFile{path, v.place()}, err
}

// Keys reads the key that signs, and then those that are only accepted. An insecure
// network has none.
func (c *Config) Keys() ([][]byte, error) {
	if c.KeyFile == "" {
		return nil, nil
	}
	var keys [][]byte
	for _, f := range append([]keyFile{{c.KeyFile, c.keyFileAt}}, c.accepted...) {
		key, err := keyfile.Read(f.path)
		if err != nil {
			return nil, f.at.errorf("%w", err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
