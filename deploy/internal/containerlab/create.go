package containerlab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/magnalium/magnalium/internal/keyfile"
)

type file struct{ path, content string }

// create writes the files and a key in dir, or else removes all that it has made.
func create(dir string, files []file) (err error) {
	var made creations
	defer func() {
		if err != nil {
			for _, path := range slices.Backward(made) {
				err = errors.Join(err, os.Remove(path))
			}
		}
	}()
	for _, f := range files {
		if err := made.file(filepath.Join(dir, f.path), f.content); err != nil {
			return err
		}
	}
	return keyfile.Create(filepath.Join(dir, keyFile))
}

// creations holds the paths of new files and folders, oldest first.
type creations []string

func (c *creations) file(path, content string) error {
	if err := c.folder(filepath.Dir(path)); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and nothing is overwritten: remove the old lab, or choose another folder", path)
	} else if err != nil {
		return err
	}
	*c = append(*c, path)
	_, err = f.WriteString(content)
	return errors.Join(err, f.Close())
}

func (c *creations) folder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
		return err
	}
	if err := c.folder(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o755); err != nil {
		return err
	}
	*c = append(*c, path)
	return nil
}
