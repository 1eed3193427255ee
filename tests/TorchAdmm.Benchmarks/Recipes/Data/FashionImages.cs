using System.IO.Compression;

namespace TorchAdmm.Benchmarks;

/// <summary>Fashion-MNIST, standardised. The last tenth of its training images is for validation.</summary>
internal static class FashionImages
{
    public const int FullSide = 28,
        PooledSide = 14;

    private const int TrainImages = 54_000;

    public static string Folder => Environment.GetEnvironmentVariable("FASHION") ?? "/usr/share/datasets/fashion-mnist";

    /// <summary>Images of one channel and 14 × 14 pixels, of which the given share is dealt by label.</summary>
    public static Func<int, int, RecipeData> Pooled(double shareByLabel) =>
        (agents, seed) =>
        {
            var (train, validation, test) = Read(Folder);
            using (train)
            {
                var whole = new RecipeData(RecipeData.DealByLabel(train, agents, shareByLabel, seed), validation, test);
                return whole.Convert(rows => new(torch.nn.functional.avg_pool2d(rows.Features, 2), rows.Labels));
            }
        };

    /// <summary>Images of one channel and 28 × 28 pixels.</summary>
    public static (Dataset Train, Dataset Validation, Dataset Test) Read(string folder)
    {
        if (!Directory.Exists(folder))
            throw new DirectoryNotFoundException($"{folder} is missing. Install dataset-fashion-mnist, or set FASHION to its folder.");

        using var scope = torch.NewDisposeScope();
        Tensor Images(string part) => Unpack($"{folder}/{part}-images-idx3-ubyte.gz", header: 16).view(-1, 1, FullSide, FullSide).@float();
        Tensor Labels(string part) => Unpack($"{folder}/{part}-labels-idx1-ubyte.gz", header: 8).@long();
        var images = Images("train");
        var labels = Labels("train");
        var mean = images[..TrainImages].mean();
        var deviation = images[..TrainImages].std();
        Dataset Standardised(Tensor x, Tensor y) => new((x - mean) / deviation, y);
        return (
            Standardised(images[..TrainImages], labels[..TrainImages]),
            Standardised(images[TrainImages..], labels[TrainImages..]),
            Standardised(Images("t10k"), Labels("t10k"))
        );
    }

    private static Tensor Unpack(string path, int header)
    {
        using var bytes = new MemoryStream();
        using (var stream = new GZipStream(File.OpenRead(path), CompressionMode.Decompress))
            stream.CopyTo(bytes);
        return torch.tensor(bytes.ToArray()[header..]);
    }
}
