package certs

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strconv"
	"time"

	"hwagent/internal/teleport/tshprofile"

	"golang.org/x/crypto/ssh"
)

type certFile struct {
	cert          *ssh.Certificate
	blob, keyBlob []byte
}

func parseCertificate(content []byte) (certFile, error) {
	key, _, _, _, err := ssh.ParseAuthorizedKey(content)
	if err != nil {
		return certFile{}, err
	}
	cert, ok := key.(*ssh.Certificate)
	if !ok || cert.CertType != ssh.UserCert {
		return certFile{}, errors.New("not a user certificate")
	}
	return certFile{cert, cert.Marshal(), cert.Key.Marshal()}, nil
}

type keyFile struct {
	hardware *Hardware
	ttl      *time.Duration
}

// parseKeyFile parses tsh's reference to a hardware key. It accepts both the current format and the
// old one, which has only the serial and slot. In both cases the public key is taken from the
// certificate.
func parseKeyFile(content []byte) (keyFile, error) {
	block, _ := pem.Decode(bytes.TrimSpace(content))
	if block == nil {
		return keyFile{}, errors.New("not a complete PEM block")
	}
	if block.Type != "PIV YUBIKEY PRIVATE KEY" {
		return keyFile{}, nil // This is a software key.
	}
	var ref struct {
		Serial uint32         `json:"serial_number"`
		Slot   uint8          `json:"slot_key"`
		TTL    *time.Duration `json:"pin_cache_ttl"`
	}
	if err := json.Unmarshal(block.Bytes, &ref); err != nil {
		return keyFile{}, err
	}
	if ref.Serial == 0 || ref.Slot == 0 {
		return keyFile{}, errors.New("no serial or slot")
	}
	if ref.TTL != nil {
		*ref.TTL = max(*ref.TTL, 0)
	}
	return keyFile{&Hardware{ref.Serial, ref.Slot}, ref.TTL}, nil
}

type profile struct {
	user, cluster, proxyAddr, keyPolicy string
	ttl                                 *time.Duration
}

func parseProfile(content []byte) (profile, error) {
	doc, err := tshprofile.Parse(content)
	if err != nil {
		return profile{}, err
	}
	p := profile{user: doc.User, cluster: doc.Cluster, proxyAddr: doc.Address, keyPolicy: doc.KeyPolicy}
	if doc.PINCacheTTL != "" {
		// The value is either a duration such as "15m0s" or a number of nanoseconds. Anything else
		// counts as no caching.
		ttl, err := time.ParseDuration(doc.PINCacheTTL)
		if n, notANumber := strconv.ParseInt(doc.PINCacheTTL, 10, 64); notANumber == nil {
			ttl, err = time.Duration(n), nil
		}
		p.ttl = new(max(ttl, 0))
		if err != nil {
			return p, fmt.Errorf("piv_pin_cache_ttl: %w", err)
		}
	}
	if doc.Address == "" {
		return p, errors.New("it has no web_proxy_addr")
	}
	return p, nil
}
