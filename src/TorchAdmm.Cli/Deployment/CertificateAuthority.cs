using System.Net;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;

namespace TorchAdmm.Cli;

/// <summary>Signs the certificates of one deployment. Its own key is never written, so nobody can add to them later.</summary>
internal sealed class CertificateAuthority : IDisposable
{
    private const string ServerAuthentication = "1.3.6.1.5.5.7.3.1";
    private const string ClientAuthentication = "1.3.6.1.5.5.7.3.2";

    private readonly X509Certificate2 _certificate;

    public CertificateAuthority(string name, int days)
    {
        using var key = NewKey();
        var request = Request(name, key, X509KeyUsageFlags.KeyCertSign);
        request.CertificateExtensions.Add(X509BasicConstraintsExtension.CreateForCertificateAuthority(pathLengthConstraint: 0));

        // A site's clock may be behind.
        _certificate = request.CreateSelfSigned(DateTimeOffset.UtcNow.AddDays(-1), DateTimeOffset.UtcNow.AddDays(days));
    }

    public string Pem => _certificate.ExportCertificatePem();

    public (string Certificate, string Key) ForServer(string host)
    {
        var names = new SubjectAlternativeNameBuilder();
        if (IPAddress.TryParse(host, out var address))
            names.AddIpAddress(address);
        else
            names.AddDnsName(host);
        return Issue("server", ServerAuthentication, names.Build());
    }

    /// <summary>The server knows the site as the user <c>CN=name</c>.</summary>
    public (string Certificate, string Key) ForSite(string name) => Issue(name, ClientAuthentication);

    public void Dispose() => _certificate.Dispose();

    private static ECDsa NewKey() => ECDsa.Create(ECCurve.NamedCurves.nistP256);

    private static CertificateRequest Request(string name, ECDsa key, X509KeyUsageFlags usage)
    {
        var request = new CertificateRequest($"CN={name}", key, HashAlgorithmName.SHA256);
        request.CertificateExtensions.Add(new X509KeyUsageExtension(usage, critical: true));
        request.CertificateExtensions.Add(new X509SubjectKeyIdentifierExtension(request.PublicKey, critical: false));
        return request;
    }

    private (string, string) Issue(string name, string purpose, params X509Extension[] more)
    {
        using var key = NewKey();
        var request = Request(name, key, X509KeyUsageFlags.DigitalSignature);
        X509Extension[] extensions =
        [
            X509BasicConstraintsExtension.CreateForEndEntity(critical: true),
            new X509EnhancedKeyUsageExtension([new Oid(purpose)], critical: false),
            X509AuthorityKeyIdentifierExtension.CreateFromCertificate(
                _certificate,
                includeKeyIdentifier: true,
                includeIssuerAndSerial: false
            ),
            .. more,
        ];
        Array.ForEach(extensions, request.CertificateExtensions.Add);
        using var issued = request.Create(_certificate, _certificate.NotBefore, _certificate.NotAfter, RandomNumberGenerator.GetBytes(16));
        return (issued.ExportCertificatePem(), key.ExportPkcs8PrivateKeyPem());
    }
}
