package main

import (
	"os"
	"path/filepath"

	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
)

// ownPath returns the path by which ssh and the service run this program. It prefers a link to
// the link's target, which an upgrade may move, but not a link that another user could change.
func ownPath() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	var links []string
	for _, place := range programs.Places("hwagent") {
		links = append(links, programs.FindTrusted(place))
	}
	if started, err := filepath.Abs(os.Args[0]); err == nil && filepath.Base(os.Args[0]) != os.Args[0] {
		links = append(links, programs.Find(started))
	}
	for _, link := range links {
		if system.SameFile(link, self) {
			return link, nil
		}
	}
	return self, nil
}
