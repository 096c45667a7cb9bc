package sshconfig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
)

const (
	authSock = "SSH_AUTH_SOCK"
	maxJumps = 16
)

// A Caller is what the daemon must know about a client, to make up for what our blocks
// override. It is read from files alone: the daemon runs nothing on a client's word.
type Caller struct {
	// Agent is the socket that it would have used without our blocks, or "". It may be our own.
	Agent string
	// HasChosenUs is for the daemon to set if it is.
	HasChosenUs bool
	// IdentitiesOnly means that it would have offered only the keys that NamedKeys returns.
	IdentitiesOnly bool

	hasOurProxy bool
	folder      Folder
	pid         int
	call        Call
}

// Caller describes a client of the agent.
func (f Folder) Caller(p peer.Process) Caller {
	c := Caller{Agent: p.Getenv(authSock), folder: f, pid: p.PID}
	if !p.Is("ssh") {
		return c
	}
	c.call = ParseCall(p.Args)
	generated := readRegular(f.Generated())
	// An ssh hands its IdentityAgent on, as SSH_AUTH_SOCK, to the ssh that it starts for a jump.
	var socket, tsh string
	_, _ = fmt.Sscanf(generated, firstLines, &socket, &tsh)
	for range maxJumps {
		job, _ := peer.JobOf(p.PID)
		if socket == "" || c.Agent != socket || !peer.Described(job.Parent).Is("ssh") {
			break
		}
		p = peer.Described(job.Parent)
		c.Agent = p.Getenv(authSock)
	}
	if b, found := blockFor(generated, c.call.Host); found {
		own := b.ownAgentFor(c.call.Host)
		c.Agent = identityAgent(own.IdentityAgent, c.Agent, p)
		c.IdentitiesOnly, c.hasOurProxy = own.IdentitiesOnly, b.Cluster != nil
	}
	return c
}

// identityAgent returns the socket that a value of IdentityAgent stands for.
func identityAgent(value, fromEnvironment string, p peer.Process) string {
	switch value {
	case "none":
		return ""
	case "", authSock, "$" + authSock, "${" + authSock + "}":
		return cmp.Or(fromEnvironment, system.Pick("", "", `\\.\pipe\openssh-ssh-agent`))
	}
	if name, isVariable := strings.CutPrefix(value, "$"); isVariable && !strings.HasPrefix(name, "{") {
		return p.Getenv(name)
	}
	return variable.ReplaceAllStringFunc(value, func(use string) string { return p.Getenv(strings.Trim(use, "${}")) })
}

// blockFor reads back the block that render has written for a name. Of its cluster, it
// tells only that there is one.
func blockFor(generated, name string) (b Block, found bool) {
	for text := range strings.Lines(strings.TrimSuffix(generated, closing)) {
		if hosts, isHostLine := strings.CutPrefix(text, "Host "); isHostLine {
			if found {
				break
			}
			b = parseHostLine(hosts)
			found = name != "" && b.covers(name)
		}
		if !found {
			continue
		}
		var own ownAgent
		if encoded, ok := strings.CutPrefix(text, ownAgentPrefix); ok && json.Unmarshal([]byte(encoded), &own) == nil {
			b.ownAgents = append(b.ownAgents, own)
		}
		if strings.HasPrefix(text, proxyPrefix) {
			b.Cluster = new(Cluster)
		}
	}
	return b, found
}

func parseHostLine(hosts string) (b Block) {
	for _, word := range splitWords(strings.TrimSpace(hosts)) {
		if pattern, negated := strings.CutPrefix(word, "!"); negated {
			b.Except = append(b.Except, pattern)
		} else {
			b.Hosts = word
		}
	}
	return b
}

func (b Block) ownAgentFor(name string) ownAgent {
	for _, own := range b.ownAgents {
		if matches(own.Hosts, name) {
			return own
		}
	}
	return ownAgent{}
}

// NamedKeys returns the public keys of the files that an ssh's command line and configuration
// name for its host, and perhaps some more. It reports false if one of them has no .pub file.
func (c Caller) NamedKeys() (keys []ssh.PublicKey, complete bool) {
	if c.call.Host == "" {
		return nil, false
	}
	complete = true
	for _, path := range c.keyFiles() {
		public := strings.TrimSuffix(path, ".pub") + ".pub" // a private key is never read
		key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(readRegular(public)))
		if err == nil {
			keys = append(keys, BareKey(key))
		} else if _, err := os.Stat(path); err == nil || strings.ContainsAny(path, "%$") {
			complete = false
		}
	}
	return keys, complete
}

func (c Caller) keyFiles() []string {
	configFile := c.call.ConfigFile
	if configFile != "" {
		configFile = c.resolve(configFile)
	}
	config := c.folder.Read(configFile)
	paths := slices.Concat(c.call.KeyFiles,
		config.Values(c.call.Host, "identityfile"), config.Values(c.call.Host, "certificatefile"))
	if len(paths) == 0 {
		for _, kind := range []string{"rsa", "ecdsa", "ecdsa_sk", "ed25519", "ed25519_sk"} {
			paths = append(paths, "~/.ssh/id_"+kind)
		}
	}
	tokens := strings.NewReplacer("%d", c.folder.home(), "%n", c.call.Host, "%h", c.call.Host)
	for i, path := range paths {
		paths[i] = c.resolve(tokens.Replace(path))
	}
	return paths
}

// resolve takes a relative path to be in the caller's working folder, where that can be seen.
func (c Caller) resolve(path string) string {
	return c.folder.absolute(path, filepath.Join("/proc", fmt.Sprint(c.pid), "cwd"))
}

// BareKey returns the key of a certificate, and any other key as it is.
func BareKey(key ssh.PublicKey) ssh.PublicKey {
	if cert, ok := key.(*ssh.Certificate); ok {
		return cert.Key
	}
	return key
}
