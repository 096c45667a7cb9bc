package sshagent

import (
	"bytes"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh/wire"
)

// signedData is the parsed form of the data in a signature request.
type signedData struct {
	namespace string // set for an `ssh-keygen -Y sign` signature

	// These are set for a login.
	sessionID []byte
	user      string
	key       []byte // the key or certificate that is offered
	hostKey   []byte // set only if the login is host-bound
}

// parseSignedData parses a login or an SSHSIG request. It returns the zero value for any other data.
func parseSignedData(data []byte) signedData {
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

// purpose describes the signature for prompts and the log. Text from the client goes last or in quotes, so that it
// cannot pose as the verified host name.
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
