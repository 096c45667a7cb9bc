package sshagent

import (
	"bytes"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh/wire"
)

// signedData is what the bytes to be signed say that they are for.
type signedData struct {
	namespace string // of an `ssh-keygen -Y sign` signature

	// Of a login:
	sessionID []byte
	user      string
	key       []byte // the key or certificate that is offered
	hostKey   []byte // only if the login is host-bound
}

// parseSigned returns the zero value for data of no known form.
func parseSigned(data []byte) signedData {
	if rest, ok := bytes.CutPrefix(data, []byte("SSHSIG")); ok {
		namespace, _, _ := wire.CutString(rest)
		return signedData{namespace: string(namespace)}
	}
	var login struct {
		SessionID             []byte
		Type                  uint8
		User, Service, Method string
		Signed                bool
		Algorithm             string
		Key                   []byte
		Rest                  []byte `ssh:"rest"`
	}
	const userAuthRequest = 50
	if ssh.Unmarshal(data, &login) != nil || login.Type != userAuthRequest || len(login.SessionID) == 0 {
		return signedData{}
	}
	s := signedData{sessionID: login.SessionID, user: login.User, key: login.Key}
	if login.Method == "publickey-hostbound-v00@openssh.com" {
		s.hostKey, _, _ = wire.CutString(login.Rest)
	} else if login.Method != "publickey" {
		return signedData{}
	}
	return s
}

// purpose puts the client's words last or in quotes, where they cannot pose as
// the host that we verified.
func (s signedData) purpose(host string) string {
	switch {
	case s.namespace == "git":
		return "git signature"
	case s.namespace != "":
		return fmt.Sprintf("file signature (namespace %q)", s.namespace)
	case s.sessionID == nil:
		return "signature of unknown data"
	}
	user := s.user
	if strings.ContainsAny(user, ` "`) {
		user = fmt.Sprintf("%q", user)
	}
	if host == "" {
		return "SSH login as " + user
	}
	return "SSH login to " + host + " as " + user
}
