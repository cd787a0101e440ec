package main

import "errors"

type labContainerlabCmd struct{}

func (*labContainerlabCmd) Run() error { return errors.ErrUnsupported }
