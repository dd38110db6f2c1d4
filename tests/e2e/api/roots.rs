//! What the other crates exported from their roots in format 1's release.

mod certs {
    use dhtfs_certs::{
        Admission, Applicant, Authority, CertificateError, Credentials, CryptoError, Invitations,
        Keyring, KeyringError, MAX_COPIES, MemberId, Peer, PublicKey, Rejection, Revocation, Role,
        SecretKey, Signature, Ticket, TicketError, TicketSecret, UnreadableCredentials, file,
        pasted, random, tls,
    };
}

mod chord {
    use dhtfs_chord::{
        Address, Chord, Host, Id, LookupError, Member, Neighbourhood, NodeId, ParseIdError,
        Request, Response, Retirement, Route, Router, Settings, Snapshot, Standing, Unreachable,
        choose_slots, limits, next_move, preference, settled,
    };
}

mod node {
    use dhtfs_node::{
        ALL_CLEAR, EnrolError, JoinError, Joined, LastRun, Memory, Node, ParseAddressError, Parts,
        Paths, Port, Server, Settings, StartError, Unreachable, invite, join, parse_address,
    };
}

mod rpc {
    use dhtfs_rpc::{
        CallError, Dialer, EndpointError, Fetched, Grant, Listener, Network, Offered, Placed,
        Record, Refusal, RepairProgress, Reply, Report, Request, Response, Revoked, RingHost,
        Service, StateError, Use, Verdict, codec, limits, load_state, member_id, node_id,
        record_address, save_state, sign_member, sign_release, verify_member, verify_release,
    };
}

mod storage {
    use dhtfs_storage::{
        Account, Block, BlockId, Charge, Claim, Error, FakeDisk, Fingerprint, MAX_ACCOUNTS,
        MAX_BLOCK_BYTES, MAX_CLAIMS, Mismatch, Options, Outcome, ParseIdError, ReleaseSignature,
        Result, Row, Scrubbed, Shelf, Span, Store, Usage, Write, is_index_damage,
    };
}
