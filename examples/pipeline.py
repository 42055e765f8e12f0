"""Pixel selection and kernel features in a scikit-learn pipeline, on the handwritten digits."""

from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from gpucur.sklearn import CURSelector, Nystroem

if __name__ == "__main__":
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    model = make_pipeline(
        CURSelector(32, random_state=0),
        Nystroem(gamma=1e-3, n_components=300, random_state=0),
        RidgeClassifier(alpha=0.01),
    ).fit(X, y)
    print(f"Pixels kept: {model[0].get_support(indices=True).tolist()}")
    print(f"Test accuracy: {model.score(X_test, y_test):.3f}")
