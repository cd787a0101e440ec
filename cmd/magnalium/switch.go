package main

import "errors"

type switchCmd struct{}

func (*switchCmd) Run() error { return errors.ErrUnsupported }
