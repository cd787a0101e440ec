// Package clitest tests the lab and demo commands as a user runs them.
package clitest
