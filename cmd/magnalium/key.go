package main

import (
	"fmt"

	"github.com/magnalium/magnalium/internal/keyfile"
)

type keyCmd struct {
	File string `arg:"" help:"The file to create, which only its owner may read. It must not exist."`
	jsonFlag
}

func (c *keyCmd) Run() error {
	if err := keyfile.Create(c.File); err != nil {
		return err
	}
	return report(c.jsonFlag, map[string]string{"file": c.File}, fmt.Sprintf("Wrote a new key to %s. Give every router the same one.\n", c.File))
}
