package sshsetup

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
)

// The state is stored in comment lines at the top of hwagent.conf. Every release recognizes
// the file by its first three lines, so those must never change.
//
// An agent only maintains a file that names its own socket. Each format therefore stores the
// socket under a new name, which keeps an older agent from writing its own format back.
const (
	firstLines = "# hwagent keeps this file up to date. Edits are lost, and it can be deleted at no loss.\n" +
		"# socket %q\n# tsh %q\n"
	socketPlaceholder = "see agent-socket" // legacy.go describes the earlier formats.
	socketLine        = "# ssh-socket %q\n"
	tshChosenLine     = "# tsh-chosen\n"
	programLine       = "# program %q\n"
	agentDirLine      = "# agent-dir %q\n"
	acceptedHostLine  = "# accepted-host %q\n"
	clusterPrefix     = "# cluster "
)

// State is what hwagent remembers about the SSH setup: the settings of the installation,
// the clusters, and the hosts that the user has accepted.
type State struct {
	Settings
	Clusters []teleport.Cluster

	// AcceptedHosts go through Teleport even if the user's files describe them. They are in lower case.
	AcceptedHosts []string

	// IsOutdated is true if the file is in the format of an earlier release.
	IsOutdated bool
}

// State reads hwagent.conf. It reports false if that file is missing or was not written by hwagent.
func (f Folder) State() (State, bool) { return parseState(files.Read(f.Generated())) }

func parseState(content string) (state State, isGenerated bool) {
	if _, err := fmt.Sscanf(content, firstLines, &state.Socket, &state.Tsh); err != nil {
		return State{}, false
	}
	state.IsOutdated = true
	for line := range strings.Lines(content) {
		if !strings.HasPrefix(line, "#") {
			break
		}
		state.parseLine(line)
	}
	if state.IsOutdated {
		state.fillInLegacyFields()
	}
	if state.Socket == socketPlaceholder {
		state.Socket = ""
	}
	return state, true
}

// parseLine reads one comment line into the state. It ignores lines that it does not know.
func (s *State) parseLine(line string) {
	var value string
	is := func(format string) bool {
		_, err := fmt.Sscanf(line, format, &value)
		return err == nil
	}
	switch {
	case strings.HasPrefix(line, clusterPrefix):
		var cluster teleport.Cluster
		if json.Unmarshal([]byte(line[len(clusterPrefix):]), &cluster) == nil {
			s.Clusters = append(s.Clusters, cluster)
		}
	case is(socketLine):
		s.Socket = value
		s.IsOutdated = false
	case is(format3SocketLine):
		s.Socket = value
	case line == tshChosenLine:
		s.TshIsChosen = true
	case is(programLine):
		s.Program = value
	case is(agentDirLine):
		s.AgentDir = value
	case is(acceptedHostLine):
		s.AcceptedHosts = append(s.AcceptedHosts, value)
	}
}

// String returns the comment lines that store the state.
func (s State) String() string {
	var w strings.Builder
	fmt.Fprintf(&w, firstLines, socketPlaceholder, s.Tsh)
	fmt.Fprintf(&w, socketLine, s.Socket)
	if s.TshIsChosen {
		w.WriteString(tshChosenLine)
	}
	fmt.Fprintf(&w, programLine, s.Program)
	fmt.Fprintf(&w, agentDirLine, s.AgentDir)
	for _, host := range s.AcceptedHosts {
		fmt.Fprintf(&w, acceptedHostLine, host)
	}
	for _, cluster := range s.Clusters {
		encoded, _ := json.Marshal(cluster)
		fmt.Fprintf(&w, "%s%s\n", clusterPrefix, encoded)
	}
	return w.String()
}

// HasAccepted reports whether the user has accepted the host.
func (s State) HasAccepted(host string) bool {
	return slices.Contains(s.AcceptedHosts, strings.ToLower(host))
}

// IncludeLine returns the line of hwagent.conf that makes ssh run `hwagent route`, or nil.
func (f Folder) IncludeLine() *sshconfig.Place {
	for i, line := range strings.Split(files.Read(f.Generated()), "\n") {
		if openssh.ParseLine(line).Keyword == "include" {
			return &sshconfig.Place{File: f.Generated(), Line: i + 1, Text: line}
		}
	}
	return nil
}

// Names returns which of the state's clusters get their names.
func (s State) Names() teleport.Names { return teleport.AssignNames(s.Clusters, s.checkQuotable) }
