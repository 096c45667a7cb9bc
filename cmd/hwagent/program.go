package main

import (
	"os"
	"path/filepath"

	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
)

// ownPath prefers a link to this program to its target, which an upgrade may move.
func ownPath() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	places := sshconfig.Places("hwagent")
	if started, err := filepath.Abs(os.Args[0]); err == nil {
		places = append(places, started)
	}
	for _, place := range places {
		if link := sshconfig.FindProgram(place); system.SameFile(link, self) {
			return link, nil
		}
	}
	return self, nil
}
