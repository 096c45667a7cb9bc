package route

import (
	"cmp"
	"context"
	"os/exec"
	"path/filepath"
	"slices"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/openssh/knownhosts"
	"hwagent/internal/openssh/sshconfig"
)

// A knownHost is a known_hosts line, with the file that it came from.
type knownHost struct {
	knownhosts.Entry
	file string
}

// pins reports whether the line is about this host in particular: it has a plain key, or a CA without a wildcard.
func (k knownHost) pins() bool {
	return k.Marker == "" || (k.isCA() && !slices.ContainsFunc(k.Hosts, openssh.HasWildcard))
}

func (k knownHost) isCA() bool { return k.Marker == "cert-authority" }

// hasLine reports whether one of the lines passes a test, and records that line in DecidedBy.
// Lines that hold the cluster's own CA are ignored.
func (h *Host) hasLine(lines []knownHost, test func(knownHost) bool) bool {
	for _, line := range lines {
		if test(line) && !h.isClusterCA(line) {
			h.DecidedBy = &sshconfig.Place{File: line.file, Line: line.Line, Text: h.knownHostsNames()[0]}
			return true
		}
	}
	return false
}

// isClusterCA reports whether a line holds the root cluster's CA, or was copied from tsh's known_hosts.
// A copied line starts with the proxy, and stays recognizable after a logout. A leaf's CA is not
// recognized by its key, because the leaf's administrator could list a company's key as their own.
func (h *Host) isClusterCA(line knownHost) bool {
	if !line.isCA() {
		return false
	}
	isFromTsh := len(line.Hosts) == 3 && line.IsOfCluster(h.Cluster.ProxyHost(), line.Hosts[1])
	return isFromTsh || slices.Contains(h.rootCAs(), line.Type+" "+line.Key)
}

// knownHostsNames returns the names under which ssh looks for the host's key.
func (h *Host) knownHostsNames() []string {
	alias := h.Resolved.Value("hostkeyalias")
	port := cmp.Or(h.DialledPort, h.Resolved.Port)
	names := []string{cmp.Or(alias, h.Resolved.HostName)}
	if port != "22" && alias == "" { // ssh also accepts the name without its port.
		names = append(names, "["+h.Resolved.HostName+"]:"+port)
	}
	return names
}

// searchKnownHosts returns the lines of the user's files that apply to the host.
func (h *Host) searchKnownHosts() (found []knownHost) {
	for _, file := range h.knownHostsFiles() {
		found = append(found, h.search(file)...)
	}
	return found
}

// A knownHostsFile holds the text of a known_hosts file, or the output of a KnownHostsCommand.
type knownHostsFile struct{ path, text string }

func (h *Host) search(file knownHostsFile) (found []knownHost) {
	for _, entry := range knownhosts.Search(file.text, h.knownHostsNames()...) {
		found = append(found, knownHost{entry, file.path})
	}
	return found
}

// readKnownHosts reads the files that ssh would. It always includes ~/.ssh/known_hosts, because
// a script that tells ssh to use /dev/null still means the host that the user knows.
func (h *Host) readKnownHosts() (all []knownHostsFile) {
	paths := []string{filepath.Join(string(h.folder), "known_hosts")}
	for _, path := range slices.Concat(h.Resolved.Paths("userknownhostsfile"), h.Resolved.Paths("globalknownhostsfile")) {
		paths = append(paths, filepath.Clean(h.folder.ExpandPath(path)))
	}
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		all = append(all, knownHostsFile{path, files.Read(path)})
	}
	return all
}

// runKnownHostsCommand runs the user's KnownHostsCommand as ssh does before it connects, and returns
// the lines that apply to the host. FreeIPA sets such a command.
func (h *Host) runKnownHostsCommand(ctx context.Context) []knownHost {
	words := openssh.SplitWords(h.Resolved.Value("knownhostscommand"))
	if len(words) == 0 {
		return nil
	}
	names := h.knownHostsNames()
	tokens := []string{"%H", names[len(names)-1], "%I", "ORDER", "%t", "NONE", "%K", "NONE", "%f", "NONE"}
	for i := range words {
		words[i] = h.ExpandTokens(words[i], tokens...)
	}
	printed, err := exec.CommandContext(ctx, words[0], words[1:]...).Output()
	if err != nil { // The command may know the host, so its failure counts as a key that pins it.
		return []knownHost{{file: "KnownHostsCommand (which failed)"}}
	}
	return h.search(knownHostsFile{"KnownHostsCommand", string(printed)})
}
