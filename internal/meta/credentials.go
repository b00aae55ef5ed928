package meta

// Credentials are one user's, by the name of their SCRAM mechanism.
type Credentials map[string]Credential

// A Credential is what SCRAM keeps of a password.
type Credential struct {
	Iterations int    `json:"iterations"`
	Salt       []byte `json:"salt"`
	StoredKey  []byte `json:"storedKey"`
	ServerKey  []byte `json:"serverKey"`
}
